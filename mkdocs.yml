site_name: didmatch
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Start: [tutorial.md, nsw.md, choosing.md, from-r-and-stata.md]
  - Input: [formulas.md, data.md, files.md, large-data.md]
  - Estimators:
      [regression.md, poisson.md, matching.md, cs.md, cross-sections.md, impute.md, aipw.md,
       chain.md, wfe.md, panelmatch.md]
  - Output: [results.md, inference.md, sensitivity.md, diagnostics.md, tables.md, figures.md]
  - About: [evidence.md, performance.md, architecture.md, reference.md]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            inherited_members: true
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
