site_name: mtssm
use_directory_urls: false
hooks: [docs/pages.py]
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions: [admonition, pymdownx.superfences]
validation: {links: {anchors: warn, unrecognized_links: warn}, nav: {omitted_files: warn}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # A docstring's parameters may share a line, and their types are in the signature.
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            show_source: false
            filters: ["!^_"]
nav:
  - index.md
  - Guides: [data.md, model.md, results.md, notebooks.md]
  - gallery.md
  - Reference:
      - api.md
      - reference/mtssm.md
      - reference/plot.md
      - reference/widgets.md
      - reference/datasets.md
      - reference/published.md
  - evidence.md
  - published.md
  - versions.md
  - performance.md
  - architecture.md
