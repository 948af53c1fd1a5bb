site_name: bezier-torch
theme: readthedocs
nav:
  - index.md
  - installation.md
  - coming-from.md
  - manifolds.md
  - splines.md
  - regression.md
  - statistics.md
  - inference.md
  - files.md
  - deep-learning.md
  - scale.md
  - gpu.md
  - examples.md
  - performance.md
  - api.md
  - architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            heading_level: 3
            filters: ["!^_", "^__call__$", "^__getitem__$"]
            docstring_options:
              warnings: false
