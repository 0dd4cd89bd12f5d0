site_name: jaxgp
theme:
  name: readthedocs
  highlightjs: true
nav:
  - index.md
  - problems.md
  - sets.md
  - fitting.md
  - control.md
  - solvers.md
  - status.md
  - plots.md
  - derivatives.md
  - batches.md
  - gpu.md
  - sparse.md
  - cones.md
  - cvxpy.md
  - float32.md
  - migrating.md
  - performance.md
  - reliability.md
  - qp-residual.md
  - minimize-residual.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            # The other members serve the solvers, and may change between releases.
            filters: ["^(project|solve_projection|contains|bounds|names|correlation|states|controls|shifted|success|message)$"]
            docstring_options:
              warn_missing_types: false
validation:
  anchors: warn
  omitted_files: warn
