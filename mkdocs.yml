site_name: pymc-intensity
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
exclude_docs: site.py
hooks: [docs/site.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            force_inspection: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_options: {warnings: false}
nav:
  - index.md
  - choosing.md
  - Models:
      - models/independent_gamma.md
      - models/gamma_chain.md
      - models/erlang_mixture.md
      - models/sparse_gp.md
      - models/binned_gp.md
      - models/markov_modulated.md
      - models/epidemic.md
  - Guide:
      - data.md
      - files.md
      - results.md
      - marks.md
      - forecasts.md
      - comparison.md
      - checks.md
      - many.md
      - command-line.md
      - troubleshooting.md
  - Evidence:
      - speed.md
      - published.md
  - api.md
  - contributing.md
