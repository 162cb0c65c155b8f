site_name: flwr-mvu
theme: {name: material, font: false}
hooks: [docs/site.py]
exclude_docs: "*.py\n__pycache__/"
strict: true
use_directory_urls: false # So that the pages also open from the disk.
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
nav:
  - index.md
  - The plugin: [guide.md, devices.md, compare.md, analysis.md, mechanisms.md, apps.md]
  - The paper: [paper.md, results.md]
  - Real nodes: [deployment.md, network.md, secure-sum.md, recovery.md, faulty-nodes.md]
  - Studies: [tutorial.md, study.md, files.md]
  - Privacy: [privacy.md, auditor.md, proofs.md]
  - Reference:
      - Overview: reference.md
      - reference/api.md
      - reference/apps.md
      - reference/commands.md
      - configuration.md
      - formats.md
  - The project: [changelog.md, architecture.md, contributing.md]
