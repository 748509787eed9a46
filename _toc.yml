format: jb-book
root: book/index
parts:
  - caption: Theory
    numbered: 1
    chapters:
      - file: book/introduction
      - file: book/model
      - file: book/canonical_forms
      - file: book/identifiability
      - file: book/priors
      - file: book/fisher_information
      - file: book/bernstein_von_mises
  - caption: Experiments
    numbered: 1
    chapters:
      - file: book/mcmc
      - file: book/geometry
      - file: book/efficiency
      - file: book/accuracy
      - file: book/asymptotics
      - file: book/scalability
      - file: book/choice_of_form
      - file: book/outlook
  - caption: Practice
    numbered: 1
    chapters:
      - file: book/gas_furnace
      - file: book/classical
      - file: book/own_data
      - file: book/samplers
      - file: book/order_and_delay
      - file: book/wrong_model
      - file: book/mimo
      - file: book/input_design
      - file: book/controller_design
  - caption: Beyond the paper
    numbered: 1
    chapters:
      - file: book/high_orders
      - file: book/finite_records
      - file: book/changing_form
      - file: book/nonlinear
  - caption: Reference
    chapters:
      - file: book/what_holds
      - file: book/speed
      - file: book/calibration
      - file: book/glossary
      - file: book/notation
      - file: book/reading_files
      - file: book/verdict
      - file: book/withheld
      - file: book/identify_model
      - file: book/measured_records
      - file: book/saved_files
      - file: book/running_studies
      - file: book/api
      - file: book/teaching
      - file: book/contributing
      - file: book/references
