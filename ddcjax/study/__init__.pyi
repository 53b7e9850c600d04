from .report.output import write as write
from .results import StudyResults as StudyResults
from .running import check as check
from .running import run as run
