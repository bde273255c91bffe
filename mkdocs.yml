site_name: jaxda
site_description: Differentiable data assimilation in JAX
site_dir: build/site
strict: true
watch: [jaxda, notebooks]
exclude_docs: |
  theme/*.py
  __pycache__/
hooks: [docs/theme/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site asks for nothing from the network
  icon: {logo: material/chart-bell-curve}
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: teal
      toggle: {icon: material/weather-night, name: Use a dark background}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      toggle: {icon: material/weather-sunny, name: Use a light background}
extra_css: [theme/style.css]
extra:
  polyfills: [theme/iframe-worker.js]

markdown_extensions:
  - attr_list
  - def_list
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-.,:()\[\]=`"/]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start:
      - index.md
      - start/install.md
      - start/first-filter.md
      - start/your-model.md
      - start/your-data.md
      - start/which-method.md
      - Coming from elsewhere:
          - start/from-dapper.md
          - start/from-pdaf-dart.md
          - start/from-dynamax.md
      - Notebooks:
          - notebooks/first_steps.md
          - notebooks/your_model_and_data.md
  - Guides:
      - Assimilate:
          - guides/analyze.md
          - guides/model-files.md
          - guides/running.md
          - guides/scores.md
          - guides/networks.md
          - guides/checkpoints.md
      - Learn:
          - guides/tuning.md
          - guides/training.md
          - guides/inference.md
          - guides/learning.md
      - Work without a model:
          - guides/fill.md
          - guides/flow.md
      - Go beyond the Gaussian:
          - guides/transform-smoothers.md
          - guides/bridges.md
          - guides/rare-events.md
      - Scale up and extend:
          - guides/outside-models.md
          - guides/circulation.md
          - guides/devices.md
          - guides/extending.md
      - Notebooks:
          - notebooks/tuning.md
          - notebooks/neural_closure.md
          - notebooks/learning_dynamics.md
          - notebooks/currents_from_images.md
          - notebooks/transform_smoothers.md
          - notebooks/bridge_smoothing.md
          - notebooks/rare_events.md
  - Reference:
      - reference/methods.md
      - reference/models.md
      - reference/precision.md
      - reference/files.md
      - reference/experiment-file.md
      - reference/commands.md
      - reference/glossary.md
      - reference/compatibility.md
      - reference/architecture.md
      - API:
          - reference/api/functions.md
          - reference/api/methods.md
          - reference/api/classes.md
          - reference/api/models.md
          - reference/api/observe.md
          - reference/api/scores.md
          - reference/api/plot.md
          - reference/api/transforms.md
          - reference/api/extend.md
  - Evidence:
      - evidence/benchmarks.md
      - evidence/experiments.md
      - evidence/agreement.md
      - evidence/overheads.md
      - The five papers:
          - evidence/transform-smoothers-results.md
          - evidence/bridges-results.md
          - evidence/flow-results.md
          - evidence/learning-results.md
          - evidence/rare-events-results.md
      - Other tasks:
          - evidence/analyze-results.md
          - evidence/tuning-results.md
          - evidence/training-results.md
          - evidence/inference-results.md
          - evidence/fill-results.md
          - evidence/circulation-results.md
          - evidence/devices-results.md
