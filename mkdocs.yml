# The manual as a site. scripts/docs builds it. Every page of docs/ needs a line in `nav`.
site_name: Madam in Python
site_description: A destriping map-maker for CMB timelines
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from disk
hooks: [scripts/manual/site_hooks.py]
watch: [README.md, CONTRIBUTING.md]

nav:
  - Home: index.md  # README.md
  - Getting started:
      - method.md
      - tutorial.md
      - guide.md
      - fit.md
  - Going further:
      - small_fields.md
      - ground.md
      - calibration.md
      - noise.md
      - realisations.md
      - cluster.md
      - python.md
      - simulation.md
  - Data from elsewhere:
      - planck.md
      - toast.md
      - litebird_sim.md
      - standalone.md
  - Reference:
      - commands.md
      - parameters.md
      - api.md
      - formats.md
      - conventions.md
      - numerics.md
      - upgrading.md
  - Measurements:
      - performance.md
      - validation.md
  - Development:
      - contributing.md  # CONTRIBUTING.md
      - architecture.md
not_in_nav: /source/

validation:  # in strict mode, each warning fails the build
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site fetches nothing from the network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette: {primary: blue grey}
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}
