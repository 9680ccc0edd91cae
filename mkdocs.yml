site_name: subgrad
site_description: Nonsmooth convex optimisation with functional constraints
site_dir: out/site
strict: true
# The site also works when its files are opened from disk.
use_directory_urls: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Minimax design: guides/minimax.md
      - Robust fitting: guides/robust-fitting.md
      - Eigenvalue problems: guides/eigenvalues.md
      - Lagrangian relaxation: guides/lagrangian.md
      - Benders decomposition: guides/benders.md
      - Facility location: guides/facility-location.md
      - Constrained learning: guides/learning.md
      - From CVXPY: guides/cvxpy.md
      - From SciPy: guides/scipy.md
  - Manual:
      - Modelling: modelling.md
      - Oracles: oracles.md
      - Two-stage programs: two-stage.md
      - Learning from batches: learning.md
      - Decomposition: decomposition.md
      - Integer variables: integers.md
      - Long runs: long-runs.md
      - Statuses and certificates: statuses.md
      - Semidefinite programs: sdp.md
      - SciPy and CVXPY: interfaces.md
      - Estimators: estimators.md
      - Dask and executors: dask.md
      - Command line: command-line.md
      - Fitting a data file: fit.md
      - File formats: formats.md
      - MPS and SMPS files: mps.md
  - Methods:
      - Choosing a method: methods.md
      - The bundle method: bundle.md
      - Augmented Lagrangian: alm.md
      - Clarabel: clarabel.md
      - Interior point: interior-point.md
      - Low rank: low-rank.md
      - Screening: screening.md
      - Coordinate descent: coordinate-descent.md
      - The paper's methods: paper.md
  - Performance: performance.md
  - Reference:
      - Problems and results: reference/problems.md
      - Atoms: reference/atoms.md
      - Oracles: reference/oracles.md
      - Interfaces and estimators: reference/interfaces.md
      - Files, catalog and comparisons: reference/tools.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # a web font would need the network
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [css/site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as on GitHub.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

hooks: [scripts/site_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
