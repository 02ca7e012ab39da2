site_name: jaxfp
theme:
  name: material
  font: false
markdown_extensions: [pymdownx.snippets, pymdownx.superfences, tables]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - tutorial.md
  - primer.md
  - index.md
  - recipes.md
  - solvers.md
  - derivatives.md
  - sequences.md
  - jax.md
  - minimize.md
  - optax.md
  - monte-carlo.md
  - models.md
  - cointegration.md
  - mm.md
  - likelihood.md
  - troubleshooting.md
  - migrating.md
  - mathematics.md
  - bibliography.md
  - benchmarks.md
  - papers.md
  - api.md
  - contributing.md
