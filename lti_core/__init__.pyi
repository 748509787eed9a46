# Every public name. Each is imported on first use, so the core loads nothing of the laboratory.
from . import (
    datasets as datasets,
    design as design,
    noise as noise,
    plots as plots,
    priors as priors,
)
from ._canonical.companion import FORMS as FORMS
from ._canonical.forms import (
    block_companion as block_companion,
    find_transform as find_transform,
    from_coefficients as from_coefficients,
    observability_indices as observability_indices,
    to_canonical as to_canonical,
    to_coefficients as to_coefficients,
    to_innovations as to_innovations,
)
from ._canonical.ho_kalman import ho_kalman as ho_kalman
from ._information.curvature import (
    Laplace as Laplace,
    laplace as laplace,
    observed_information as observed_information,
    posterior_curvature as posterior_curvature,
)
from ._information.fisher import (
    InformationRank as InformationRank,
    excitation_order as excitation_order,
    fisher_information as fisher_information,
    information_rank as information_rank,
    information_rate as information_rate,
)
from ._lab.armax.fit import fit as fit
from ._lab.armax.select_order import select_order as select_order
from ._lab.averaging.identify import identify as identify
from ._lab.averaging.results.identification import Identification as Identification
from ._lab.loading import load as load
from ._lab.modal.fit import fit_modes as fit_modes
from ._lab.reading.record import Record as Record, read_record as read_record
from ._likelihood.fast_filter import log_likelihood as log_likelihood
from ._likelihood.kalman import (
    Filtered as Filtered,
    Smoothed as Smoothed,
    kalman_filter as kalman_filter,
    kalman_smoother as kalman_smoother,
    sample_states as sample_states,
)
from ._models.canonical import CanonicalModel as CanonicalModel
from ._models.model import Model as Model, StandardModel as StandardModel
from ._posterior.nominal import Nominal as Nominal
from ._posterior.posterior import Posterior as Posterior
from ._posterior.verdict import Diagnostics as Diagnostics, FitWarning as FitWarning
from ._samplers.sample import sample as sample
from ._systems.invariants import (
    hankel_matrix as hankel_matrix,
    markov_parameters as markov_parameters,
    poles as poles,
    transfer_function as transfer_function,
    zeros as zeros,
)
from ._systems.state_space import (
    StateSpace as StateSpace,
    simulate as simulate,
    transform as transform,
)
from ._systems.structure import (
    controllability_matrix as controllability_matrix,
    gramians as gramians,
    is_controllable as is_controllable,
    is_minimal as is_minimal,
    is_observable as is_observable,
    is_stable as is_stable,
    observability_matrix as observability_matrix,
    stationary_covariance as stationary_covariance,
)
