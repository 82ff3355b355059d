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
  - Ways in:
      - imaging.md
      - ellipsometry.md
      - radar.md
  - Getting data in:
      - formats.md
      - sources.md
      - layouts.md
      - arrays.md
      - instruments.md
      - calibration.md
  - Testing:
      - criteria.md
      - tolerance.md
      - partial.md
      - regions.md
  - Analysis:
      - repair.md
      - analysis.md
  - Results:
      - plots.md
      - explorer.md
      - export.md
  - Large jobs:
      - command.md
      - pipelines.md
      - steps.md
      - store.md
      - safety.md
      - clusters.md
      - object-stores.md
      - growing.md
      - batches.md
  - Reference:
      - api.md
      - settings.md
      - systems.md
      - benchmarks.md
      - comparison.md
  - The project:
      - architecture.md
      - contributing.md
