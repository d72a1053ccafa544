site_name: gibbsmith
site_description: Hand-derived Gibbs samplers as PyMC step methods, with ready Bayesian analyses
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false }
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]

extra_css: [tables.css]

nav:
  - Start: index.md
  - Coming from…: coming-from.md
  - Models:
      - Robust regression: regression.md
      - Yes or no, counts and ratings: responses.md
      - Curves: curves.md
      - Serial correlation: serial-correlation.md
      - Disease maps: disease-maps.md
      - Means, contrasts and slopes: answers.md
      - Robust hierarchical: hierarchical.md
      - Spatial: spatial.md
      - Spatial, many sites: many-sites.md
      - Markov chains: markov.md
      - Event logs and panels: event-logs.md
      - Dirichlet process mixture: mixture.md
      - Mixtures of Brownian motion: brownian.md
  - Working with fits:
      - Fitting and results: fitting.md
      - Checking and scoring: workflow.md
      - Comparison and reports: comparison.md
      - Saved fits: saved-fits.md
      - Command line: command-line.md
      - Troubleshooting: troubleshooting.md
      - Glossary: glossary.md
  - Data:
      - Reading files: files.md
      - Data frames and labels: inputs.md
      - Records in time: time.md
      - Formulas: formulas.md
      - Example data: data.md
  - Notebooks:
      - A five-minute start: notebooks/1_start.md
      - Growing faces: notebooks/8_regression.md
      - Counting seizures: notebooks/10_counts.md
      - A map of infant deaths: notebooks/11_disease_map.md
      - Sea temperatures: notebooks/2_hierarchical.md
      - Mapping rainfall: notebooks/3_spatial.md
      - Chains with a memory: notebooks/4_markov.md
      - Groups of galaxies: notebooks/5_mixture.md
      - Calm and storm: notebooks/9_brownian.md
      - Comparing and reporting: notebooks/7_compare_and_report.md
      - A model of your own: notebooks/6_your_own_model.md
  - Step methods:
      - Overview: steps/index.md
      - Gaussian effects: steps/gaussian-effects.md
      - Student-t scales: steps/student-t-scale.md
      - Pólya-Gamma: steps/polya-gamma.md
      - Grid block: steps/grid-block.md
      - Missing Gaussian values: steps/missing-gaussian.md
      - Lag indicators: steps/lag-indicators.md
      - Dirichlet counts: steps/dirichlet-counts.md
      - Cluster labels: steps/cluster-labels.md
      - Writing a step: steps/writing.md
  - Background:
      - The paper's tables and figures: paper.md
      - Departures from the paper: departures.md
      - How correctness is tested: correctness.md
      - Performance: performance.md
      - Architecture: architecture.md
  - API reference: reference.md
