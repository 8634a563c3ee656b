site_name: pymc-intensity
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/site.py]
markdown_extensions: [def_list]
extra_css: [phone.css]
validation:
  anchors: warn
nav:
  - Home: index.md
  - Guides:
      - guides/changes.md
      - guides/cycles.md
      - guides/covariates.md
      - guides/forecast.md
      - guides/unusual.md
      - guides/intervention.md
      - guides/hot-spots.md
      - guides/triggering.md
      - guides/panel.md
      - guides/comparing.md
      - guides/own-model.md
  - Models:
      - choosing.md
      - models/independent_gamma.md
      - models/gamma_chain.md
      - models/erlang_mixture.md
      - models/sparse_gp.md
      - models/binned_gp.md
      - models/markov_modulated.md
      - models/epidemic.md
      - models/additive.md
      - models/panel.md
      - models/self_exciting.md
  - In detail:
      - data.md
      - files.md
      - maps.md
      - marks.md
      - overdispersion.md
      - explain.md
      - results.md
      - quick-fits.md
      - checks.md
      - comparison.md
      - forecasts.md
      - unusual.md
      - monitor.md
      - impact.md
      - many.md
      - own-models.md
      - command-line.md
  - Evidence:
      - evidence/accuracy.md
      - evidence/forecasts.md
      - evidence/panels.md
      - evidence/answers.md
      - evidence/speed.md
      - evidence/published.md
  - Look up:
      - reference.md
      - troubleshooting.md
      - glossary.md
      - citing.md
      - contributing.md
