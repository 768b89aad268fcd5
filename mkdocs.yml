site_name: cbm-gym
site_description: A reinforcement-learning benchmark that knows the right answer
strict: true
use_directory_urls: false # so that the site opens from a folder, without a server
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: source/
hooks: [docs/hooks.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Getting started: index.md
  - Environments:
      - suite.md
      - model.md
      - Gymnasium: environment.md
      - jax.md
      - variants.md
      - teams.md
      - multi-agent.md
      - signals.md
      - average-cost.md
  - Guides:
      - score-your-own-agent.md
      - examples.md
      - agents.md
      - training.md
      - benchmark.md
      - protocol.md
      - instances.md
      - your-own-data.md
      - analysis.md
  - Results:
      - leaderboard.md
      - baselines.md
      - performance.md
      - findings.md
  - Methods:
      - scoring.md
      - solver.md
      - counting.md
      - lower-bound.md
      - architecture.md
  - Reference:
      - reference/cbm_gym.md
      - reference/cbm_solvers.md
      - reference/cbm_training.md
      - reference/command.md
      - instance-file.md

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy, toc.follow]
  palette:
    primary: blue grey
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., solvers, training]
          options:
            docstring_style: null
            extensions: [docs/fields.py]
            filters: public
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
