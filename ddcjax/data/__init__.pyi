from . import limits as limits
from .counts import Counts as Counts
from .panel import Panel as Panel
from .readers.files import read_text as read_text
from .readers.matrices import read_matrix as read_matrix
from .readers.panels import read_panel as read_panel
from .readers.rust import read_rust as read_rust
from .readers.tables import read_table as read_table
