# `make docs` builds site/, which opens from the disk and asks no server for anything.
site_name: torchlink
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  /builder/*
  !/builder/assets/

# These make the pages and the navigation.
hooks:
  - docs/builder/manual.py
  - docs/builder/reference.py
  - docs/builder/formulas.py
watch: [README.md, torchlink]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.top, search.highlight, toc.follow]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }
extra_css: [builder/assets/site.css]
extra:
  # Without a polyfill of this name, the offline plugin takes one from the web.
  polyfills: [builder/assets/iframe-worker.js]

plugins:
  - offline
  - search:
      separator: '[\s\-,:!=\[\]()"/.]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_section_style: list
            group_by_category: false
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors of a Git host.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
