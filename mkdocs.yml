site_name: igs_jax
theme:
  name: material
  font: false # The site then works offline.
  features: [navigation.sections, navigation.footer, content.code.copy]
nav:
  - Tutorials:
      - Getting started: index.md
      - A simulation study: studies.md
      - Tuning by gradient: gradients.md
      - Batches in float32: batches.md
      - A test campaign: campaign.md
  - Guides:
      - Penalty and basis: choosing.md
      - Checking and comparing models: checking.md
      - Covariates, factors and noise: terms.md
      - Counts, averages and more: readings.md
      - Boundaries and equations: extensions.md
      - Along time or angle: series.md
      - JAX transforms: transforms.md
      - Your CAD file and table: your-data.md
      - Meshes and outlines: meshes.md
      - Loads for a solver: structures.md
  - Reference:
      - Python: reference.md
      - The command: command.md
      - File formats and limits: files.md
      - The method: method.md
      - Results: results.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Changelog: changelog.md
validation:
  anchors: warn
extra_css: [wide.css]
hooks: [docs/mathml.py]
exclude_docs: |
  mathml.py
  signatures.py
  __pycache__
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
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
            show_overloads: false
            members_order: source
            merge_init_into_class: true
            heading_level: 3
            extensions: [docs/signatures.py]
            filters: ["!^_"]
            docstring_options:
              warnings: false
