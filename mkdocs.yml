site_name: pss-jax
site_description: Derivative-free global optimisation in JAX
use_directory_urls: false  # so that site/index.html also works straight from the disk
exclude_docs: tools/
hooks: [docs/tools/pages.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.top]
  palette: {primary: white, accent: blue}
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., functions, experiments]
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # "lower, upper:" is one entry; tests/test_docs.py checks
            extensions: [docs/tools/api.py]
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Results and defaults: results.md
  - Guides:
      - Methods: methods.md
      - Variables and data: variables.md
      - Constraints: constraints.md
      - Noise: noise.md
      - Fitting: fitting.md
      - Python functions and simulators: simulators.md
      - Sweeps: sweeps.md
      - Inner loops: inner-loop.md
      - Your own loop or method: own-loop.md
      - SciPy, pycma, evosax and Optuna: migrating.md
      - The command: command.md
      - Studies and figures: studies.md
      - Benchmark problems: problems.md
      - GPUs and TPUs: accelerators.md
  - Notebooks: notebooks/
  - Measurements:
      - Answer quality: quality.md
      - Speed: speed.md
      - The paper's claims: paper.md
  - Reference:
      - Overview: reference.md
      - API: api/
      - Stored files: formats.md
      - Architecture: architecture.md
      - Contributing: contributing.md
      - Changelog: changelog.md
