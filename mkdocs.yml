site_name: pymc-hug
theme: readthedocs
nav:
  - Getting started: index.md
  - Coming from NUTS: nuts.md
  - Choosing a sampler: choosing.md
  - Two ways to sample: sample.md
  - Predicting and comparing: comparing.md
  - Longer runs: runs.md
  - Discrete variables: discrete.md
  - Separate modes: modes.md
  - Hierarchies and funnels: reparameterisation.md
  - HugHop and its settings: sampler.md
  - Thin posteriors: thin.md
  - Diagnostics: diagnostics.md
  - Manifolds: manifolds.md
  - Mathematics: mathematics.md
  - Benchmarks: benchmarks.md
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
