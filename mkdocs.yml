# `make docs` links the README, the pages and the notebooks into `docs_dir`, laid out as they are here.
site_name: keras_tsad
docs_dir: build/manual
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_hooks.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters:
              - "!^_"
              - "!^(build|call|compute_output_s.*|get_config|from_config)$"
              # What the package itself uses of a detector.
              - "!^(DEFAULTS|build_as|learns|newest_error|plan_layout|prepare_for|rows_needed|scaler|stand_in_for|trains_on_faults)$"
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: README.md
  - Start:
      - docs/installing.md
      - docs/first_steps.md
      - docs/scanning.md
      - docs/choosing.md
      - docs/recipes.md
      - CHANGELOG.md
  - Lessons:
      - notebooks/1_a_service_over_weeks.ipynb
      - notebooks/2_tcn.ipynb
      - notebooks/3_usad.ipynb
      - notebooks/4_thoc.ipynb
      - notebooks/5_spread.ipynb
      - notebooks/6_your_own_model.ipynb
      - notebooks/7_from_fit_to_production.ipynb
  - Guides:
      - docs/fitting.md
      - docs/training.md
      - docs/alarms.md
      - docs/steering.md
      - docs/streaming.md
      - docs/time.md
      - docs/files.md
      - docs/saving.md
      - docs/tuning.md
      - docs/scaling.md
      - docs/evaluation.md
      - docs/command_line.md
  - Detectors:
      - docs/models/auto.md
      - docs/models/combiner.md
      - docs/models/distribution.md
      - docs/models/tcn.md
      - docs/models/usad.md
      - docs/models/thoc.md
      - docs/models/spread.md
      - docs/models/distances.md
      - docs/models/ensemble.md
  - Measurements:
      - docs/results.md
      - docs/papers.md
      - docs/speed.md
  - Reference:
      - docs/api.md
      - docs/reference/models.md
      - docs/reference/reports.md
      - docs/reference/layers.md
      - docs/reference/data.md
      - docs/reference/tuning.md
      - docs/glossary.md
  - Contributing:
      - CONTRIBUTING.md
      - docs/architecture.md
