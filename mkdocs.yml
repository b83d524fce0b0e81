# `make docs` builds the manual into site/.
# The home page, the API and the options come from scripts/site_pages.py.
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
  - Start here:
      - Tutorial: tutorial.md
      - Examples: examples.md
  - Make a map:
      - Map and check your files: ground.md
      - Choose a method: choosing.md
      - Clean the data: cleaning.md
      - Map bands and splits: bands.md
      - Filter and bin: filterbin.md
      - Map a season: season.md
      - Avoid or follow a bright body: targets.md
      - Use your own streams and noise: own-data.md
      - Run on a cluster: cluster.md
  - Correct the instrument:
      - Find a fault: audit.md
      - Fit the instrument: fit.md
      - Calibrate the gains: gains.md
      - Subtract the dipole: dipole.md
      - Fit a template: templates.md
  - Use a map:
      - Get error bars: errors.md
      - Measure the transfer function: transfer.md
      - Estimate spectra: spectra.md
      - Simulate data: simulation.md
      - Run a Monte Carlo: montecarlo.md
  - Move to mpmap:
      - From other map-makers: migrating.md
      - From earlier releases: upgrading.md
  - Explanation:
      - The method: method.md
      - The noise model: noise.md
      - Validation: validation.md
      - Performance: performance.md
      - Sutton et al.: paper.md
  - Reference:
      - Commands: commands.md
      - Warnings: warnings.md
      - Thresholds: thresholds.md
      - Python: python.md
      - API: api.md
      - File formats: formats.md
      - Other programs: peers.md
      - Glossary and sources: glossary.md
  - Architecture: architecture.md
