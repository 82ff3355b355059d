"""Requests to S3 for which s3fs would make two. Each request costs a round trip, and money."""

import errno
import inspect
from functools import cache
from typing import Any


def is_object(fs: Any, path: str) -> bool:
    """Return True if this key exists. s3fs would also look for a folder of that name."""
    bucket, key, _ = fs.split_path(path)
    try:
        return bool(key and _call(fs, "head_object", Bucket=bucket, Key=key, **fs.req_kw))
    except FileNotFoundError:
        return False


def list_children(fs: Any, path: str) -> list[dict[str, str]]:
    """Return the name and the type of each child of a folder. If there is none, s3fs would list the parent too."""
    bucket, key, _ = fs.split_path(path)
    request = {"Bucket": bucket, "Prefix": f"{key}/" if key else "", "Delimiter": "/", **fs.req_kw}
    children = []
    while True:
        page = _call(fs, "list_objects_v2", **request)
        children += [{"name": f"{bucket}/{each['Key']}", "type": "file"} for each in page.get("Contents", ())]
        children += [
            {"name": f"{bucket}/{each['Prefix']}", "type": "directory"}
            for each in page.get("CommonPrefixes", ())
        ]
        if not page.get("IsTruncated"):
            return children
        request["ContinuationToken"] = page["NextContinuationToken"]


def read_object(fs: Any, path: str) -> bytes:
    """Return a whole object. Newer versions of s3fs first ask for its size, to read a large one in parts."""
    return fs.cat_file(path, max_concurrency=1) if _reads_in_parts(fs.__class__) else fs.cat_file(path)


def copy_object(fs: Any, path: str, new_path: str) -> None:
    """Copy within the service. s3fs first asks for the size, since an object above 5 GB must be copied in parts."""
    (bucket, key, _), (new_bucket, new_key, _) = fs.split_path(path), fs.split_path(new_path)
    try:
        _call(fs, "copy_object", Bucket=new_bucket, Key=new_key, CopySource={"Bucket": bucket, "Key": key})
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EFBIG):
            raise
        fs.cp_file(path, new_path)


def _call(fs: Any, method: str, **request: object) -> Any:
    """Make one request of the S3 API, with the credentials and the settings of the file system."""
    from fsspec.asyn import sync

    return sync(fs.loop, fs._call_s3, method, **request)


@cache
def _reads_in_parts(fs_type: Any) -> bool:
    return "max_concurrency" in inspect.signature(fs_type._cat_file).parameters
