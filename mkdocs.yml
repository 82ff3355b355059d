site_name: xr-mueller
site_description: Find, filter, repair and decompose Mueller matrices with xarray
strict: true
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/reference.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            heading_level: 3
nav:
  - index.md
  - layouts.md
  - arrays.md
  - formats.md
  - sources.md
  - instruments.md
  - calibration.md
  - criteria.md
  - partial.md
  - regions.md
  - analysis.md
  - ellipsometry.md
  - radar.md
  - plots.md
  - explorer.md
  - command.md
  - pipelines.md
  - growing.md
  - export.md
  - settings.md
  - benchmarks.md
  - architecture.md
  - api.md
