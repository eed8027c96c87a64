from .atlas.atlas import Atlas as Atlas
from .atlas.atlas import load_atlas as load_atlas
from .connectivity.network import build_connectome as build_connectome
from .connectivity.profiles import connectivity_profiles as connectivity_profiles
from .core.errors import InputError as InputError
from .core.tractogram import Tractogram as Tractogram
from .io.images import load_image as load_image
from .io.parcellations import load_parcellation as load_parcellation
from .io.profile_tables import load_profiles as load_profiles
from .io.sample_data import sample_bundles as sample_bundles
from .io.tractograms import load_tractogram as load_tractogram
from .io.tractograms import save_tractogram as save_tractogram
from .models.along_tract import AlongTractModel as AlongTractModel
from .models.count_mixture import CountMixture as CountMixture
from .models.fiber_mixture import FiberMixture as FiberMixture
from .models.loading import load_posterior as load_posterior
from .models.multinomial_mixture import MultinomialMixture as MultinomialMixture
from .models.nested_mixture import NestedMixture as NestedMixture
from .models.priors import GammaPrior as GammaPrior
from .models.priors import GaussianPrior as GaussianPrior
from .models.signature_mixture import SignatureMixture as SignatureMixture
from .models.twin import TwinModel as TwinModel
from .shape.scans import Scans as Scans
from .shape.space import ShapeSpace as ShapeSpace
from .stats.scan_study import compare_groups as compare_groups
from .stats.scan_study import recover_subjects as recover_subjects

__version__: str
