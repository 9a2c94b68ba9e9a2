site_name: sbcpn_xp
site_description: Sparse and robust models by stochastic block-coordinate proximal Newton
# So that site/index.html opens from the disk too.
use_directory_urls: false
hooks: [doctools/hooks.py]
watch: [README.md, CONTRIBUTING.md, sbcpn_xp]

theme:
  name: material
  font: false # Nothing is fetched from elsewhere.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette: { primary: blue grey, accent: blue }
extra_css: [site.css]

markdown_extensions:
  - def_list
  - tables
  - toc: { permalink: true, toc_depth: 2 }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences

# Under --strict, each of these fails the build.
validation:
  nav: { omitted_files: warn, not_found: warn }
  links: { not_found: warn, anchors: warn, absolute_links: warn, unrecognized_links: warn }
not_in_nav: |
  figures/*.md
  licence.md

nav:
  - Home: index.md
  - Examples:
      - examples/counts.md
      - examples/many-columns.md
      - examples/survival.md
      - examples/outliers.md
      - examples/image.md
  - Fitting models:
      - estimators.md
      - arguments.md
      - frames.md
      - cross-validation.md
      - certainty.md
      - robust.md
  - The solver:
      - models.md
      - solving.md
      - imaging.md
      - extending.md
  - Large data:
      - backends.md
      - large-matrices.md
      - dask.md
  - Reference: # doctools/hooks.py adds a page for each public module.
      - All names: reference.md
  - About:
      - upgrading.md
      - benchmarks.md
      - paper.md
      - experiments.md
      - architecture.md
      - contributing.md
