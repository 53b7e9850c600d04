from . import limits as limits
from .counts import Counts as Counts
from .files import read_text as read_text
from .formats import read_table as read_table
from .matrices import read_matrix as read_matrix
from .panel import Panel as Panel
from .reading import read_panel as read_panel
from .rust import read_rust as read_rust
