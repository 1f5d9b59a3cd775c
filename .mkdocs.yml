# `make docs` builds the manual into build/site. The hook adds the front page, the reference and the menu.
site_name: lossmap
site_description: Radio coverage maps for whole cities
site_dir: build/site
use_directory_urls: false  # so that the pages open from disk
hooks: [.ci/site_pages.py]

theme:
  name: readthedocs
  highlightjs: false  # it would load from another host; Pygments colours the code instead
  navigation_depth: 2
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.typecheck]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
