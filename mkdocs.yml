site_name: flwr-mvu
theme: {name: material, font: false}
hooks: [docs/site.py]
exclude_docs: "*.py\n__pycache__/"
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: false
nav:
  - index.md
  - Studies: [tutorial.md, study.md, files.md, methods.md]
  - Your own app: [guide.md, analysis.md, scikit-learn.md]
  - Real nodes: [deployment.md, secure-sum.md, recovery.md, systems.md]
  - The promise: [privacy.md, auditor.md, proofs.md, audit.md, glossary.md]
  - Look up: [commands.md, configuration.md, api.md, reference.md, formats.md, tables.md, changelog.md]
  - Measurements: [step.md, apps.md, performance.md, results.md]
  - Development: [architecture.md, contributing.md]
