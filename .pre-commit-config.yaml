# The hooks run the tools of the active environment, which `pip install -e ".[dev]"` installs.
# So they have the same versions as in `.ci/run`, and mypy sees the libraries.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^xr_mueller/
        pass_filenames: false
