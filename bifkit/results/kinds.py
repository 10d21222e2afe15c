"""Any result."""

from bifkit.results.comparison import Comparison
from bifkit.results.curve import Curve, Point
from bifkit.results.diagram import Diagram
from bifkit.results.scan import Scan
from bifkit.results.steady import SteadyState
from bifkit.results.trace import Trace

Result = Diagram | Curve | Point | SteadyState | Trace | Scan | Comparison
