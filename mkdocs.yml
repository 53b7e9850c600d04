site_name: ddcjax
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # The packages load their names lazily, so they are imported and not parsed.
            force_inspection: true
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: { warnings: false }
nav:
  - index.md
  - Start: [tutorial.md, study-files.md, command-line.md]
  - Build a model: [named-states.md, data.md, models.md, extensions.md, games.md]
  - Estimate: [estimators.md, likelihood.md, gmm.md]
  - Vary the assumptions:
      - robustness.md
      - sensitivity.md
      - interval-bounds.md
      - normalisation.md
      - monotonicity.md
      - dynamic-bounds.md
      - distribution-bounds.md
  - Sampling error: [inference.md, bootstrap.md, monte-carlo.md]
  - Other models: [life-cycle.md, matching.md, replications.md]
  - Go large: [scale.md, performance.md, back-end.md]
  - Look up: [api.md, reference.md, notation.md, files.md, architecture.md]
