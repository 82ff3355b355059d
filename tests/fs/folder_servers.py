"""FTP and SFTP servers on loopback, which serve a local folder.

`server.interfere(action, path)` sees each "read", "write", "rename" (with the new path) and "list". It may wait, and
may raise an OSError, which the server reports. `server.hang_up()` closes all connections.
"""

import asyncio
import logging
import os
import socket
import threading
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import asyncssh
from pyftpdlib import authorizers, filesystems, handlers, ioloop, servers

from xr_mueller._fs import local

USER, PASSWORD = "me", "dummy"


def _new_server(options):
    server = SimpleNamespace(interfere=lambda action, path: None, logins=0, options=options)
    server.report = lambda action, path: server.interfere(action, path.replace(os.sep, "/"))
    return server


@contextmanager
def ftp(folder, *, terse=False):
    """A `terse` server is like vsftpd: it lacks MLSD and MLST, does not say why it refuses a file, and lists
    a folder that it cannot read as empty."""
    server, connections = _new_server({}), []

    class Files(filesystems.AbstractedFS):
        def open(self, filename, mode):
            server.report("read" if mode == "rb" else "write", filename)
            return super().open(filename, mode)

        def rename(self, src, dst):
            server.report("rename", dst)
            # On Windows, pyftpdlib's own replaces no file, and a file that was just sent may still be open.
            local.replace(src, dst)

        def listdir(self, path):
            try:
                server.report("list", path)
            except PermissionError:
                if not terse:
                    raise
                self.cmd_channel.remark = " (but failed to open directory)"
                return []
            return super().listdir(path)

        def chdir(self, path):
            """pyftpdlib's own changes the working directory of the process for a moment."""
            os.scandir(path).close()
            self.cwd = self.fs2ftp(path)

    unknown = ("MLSD", "MLST") if terse else ()

    class Handler(handlers.FTPHandler):
        authorizer, abstracted_fs, auth_failed_timeout = authorizers.DummyAuthorizer(), Files, 0.001
        proto_cmds = {k: v for k, v in handlers.FTPHandler.proto_cmds.items() if k not in unknown}  # noqa: RUF012

        def on_login(self, username):
            server.logins += 1
            connections.append(self.socket)

        def respond(self, resp, *args, **kwargs):
            if resp.startswith("226"):
                resp += vars(self).pop("remark", "")
            super().respond("550 Failed." if terse and resp.startswith("550") else resp, *args, **kwargs)

    def hang_up():
        while connections:
            with suppress(OSError):
                connections.pop().shutdown(socket.SHUT_RDWR)

    def serve():
        while not ended.is_set():
            listener.serve_forever(0.01, blocking=False, handle_exit=False)
        listener.close_all()

    logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())
    Handler.authorizer.add_user(USER, PASSWORD, str(folder), perm="elradfmwMT")
    listener = servers.ThreadedFTPServer(("127.0.0.1", 0), Handler, ioloop.IOLoop())
    server.url, server.hang_up = f"ftp://{USER}:{PASSWORD}@127.0.0.1:{listener.address[1]}", hang_up
    ended, thread = threading.Event(), threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        yield server
    finally:
        hang_up()
        ended.set()
        thread.join()


@contextmanager
def sftp(folder):
    """Its `options` keep paramiko from the keys of whoever runs the tests."""
    server, connections = _new_server({"look_for_keys": False, "allow_agent": False}), []

    class Login(asyncssh.SSHServer):
        def connection_made(self, conn):
            connections.append(conn)

        def password_auth_supported(self):
            return True

        def validate_password(self, username, password):
            server.logins += 1
            return (username, password) == (USER, PASSWORD)

    class Files(asyncssh.SFTPServer):
        def __init__(self, channel):
            super().__init__(channel, chroot=os.fsencode(folder))

        async def report(self, action, path):
            await asyncio.to_thread(server.report, action, os.fsdecode(self.map_path(path)))

        async def open(self, path, pflags, attrs):
            await self.report("write" if pflags & asyncssh.FXF_WRITE else "read", path)
            return super().open(path, pflags, attrs)

        def lstat(self, path):
            if b"*" in path:  # as on Windows
                raise asyncssh.SFTPFailure("Invalid name")
            return super().lstat(path)

        async def posix_rename(self, oldpath, newpath):
            await self.report("rename", newpath)
            super().posix_rename(oldpath, newpath)

        async def scandir(self, path):
            await self.report("list", path)
            async for name in super().scandir(path):
                yield name

    async def listen():
        key = asyncssh.generate_private_key("ssh-ed25519")
        return await asyncssh.listen(
            "127.0.0.1", 0, server_factory=Login, server_host_keys=[key], sftp_factory=Files
        )

    async def hang_up():
        while connections:
            connection = connections.pop()
            connection.abort()
            await connection.wait_closed()

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(60)

    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    listener = run(listen())
    server.url = f"sftp://{USER}:{PASSWORD}@127.0.0.1:{listener.get_port()}"
    server.hang_up = lambda: run(hang_up())
    try:
        yield server
    finally:
        loop.call_soon_threadsafe(listener.close)
        server.hang_up()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
