# `make docs` builds the manual into site/. The home page and the API come from scripts/site_pages.py.
site_name: mpmap
site_description: An MPI-parallel map-maker for CMB polarisation experiments
strict: true
use_directory_urls: false  # so that the site also opens from a folder, without a server
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [scripts/site_pages.py]

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # signatures and docstrings are completed from the options
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_signature: false
            show_source: false
            show_bases: false
            show_labels: false

nav:
  - Home: index.md
  - Guides:
      - From arrays to a map: tutorial.md
      - From a ground experiment's files: ground.md
      - Choosing a method: choosing.md
      - Cleaning: cleaning.md
      - The audit: audit.md
      - Fitting the instrument: fit.md
      - Gains: gains.md
      - The dipole: dipole.md
      - The Sun, the Moon and the planets: targets.md
      - Your own streams and noise models: own-data.md
      - Templates: templates.md
      - Filter and bin: filterbin.md
      - Bands, properties and splits: bands.md
      - A season: season.md
      - Error bars: errors.md
      - Transfer function: transfer.md
      - On a cluster: cluster.md
      - From other map-makers: migrating.md
      - From earlier releases: upgrading.md
  - Other commands:
      - Simulation: simulation.md
      - Power spectra: spectra.md
      - Monte Carlo: montecarlo.md
  - Reference:
      - Commands: commands.md
      - Python: python.md
      - API: api.md
      - File formats: formats.md
      - Other programs: peers.md
      - Method: method.md
      - Glossary and sources: glossary.md
  - Evidence:
      - Validation: validation.md
      - Performance: performance.md
      - Sutton et al.: paper.md
  - Architecture: architecture.md
