"""A class for each scheme, which owns its options, its layout and its order of buckets."""

# The order of these imports is the order in which the schemes are listed.
from diskmips.schemes.learned.scheme import Learned

# isort: split
from diskmips.schemes.hashed import variants
from diskmips.schemes.scheme import SCHEMES, make_scheme

__all__ = ["SCHEMES", "Learned", "make_scheme", "variants"]
