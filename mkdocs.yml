site_name: pymc-hug
theme: readthedocs
nav:
  - Getting started: index.md
  - An analysis:
      - Fitting a model: sample.md
      - Checking a fit: diagnostics.md
      - Predicting and comparing: comparing.md
      - Coming from NUTS: nuts.md
  - Kinds of model:
      - Hierarchies, time series and maps: reparameterisation.md
      - Discrete variables: discrete.md
      - Separate modes: modes.md
      - Simulators and solvers: simulators.md
      - Thin posteriors: thin.md
  - How it works:
      - The moves and warm-up: sampler.md
      - The back end: backend.md
      - The integrator and its ODE: manifolds.md
      - Benchmarks: benchmarks.md
  - Reference:
      - API: api.md
      - Architecture: architecture.md
      - Contributing: contributing.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
