"""Pure functions on a study's results: profiles, summaries, trends and their figures."""

from pipeline.analysis.canvas import save_figure
from pipeline.analysis.comparison import Comparison, compare
from pipeline.analysis.convergence import histories, plot_convergence
from pipeline.analysis.costs import tighten
from pipeline.analysis.export import write_results_csv
from pipeline.analysis.labels import solver_names
from pipeline.analysis.longtable import write_problem_table
from pipeline.analysis.outside.dataset import from_table
from pipeline.analysis.plots import plot_nested, plot_profile
from pipeline.analysis.problems import problem_table
from pipeline.analysis.profiles import budget_profile, nested_profiles, performance_profile
from pipeline.analysis.selection import select
from pipeline.analysis.studies import ComparabilityWarning, combine
from pipeline.analysis.summary import headline_solvers, summarize
from pipeline.analysis.terminal import summary_text
from pipeline.analysis.trend_plots import plot_grid, plot_scaling
from pipeline.analysis.trends import parameter_grid, scaling

__all__ = [
    "ComparabilityWarning",
    "Comparison",
    "budget_profile",
    "combine",
    "compare",
    "from_table",
    "headline_solvers",
    "histories",
    "nested_profiles",
    "parameter_grid",
    "performance_profile",
    "plot_convergence",
    "plot_grid",
    "plot_nested",
    "plot_profile",
    "plot_scaling",
    "problem_table",
    "save_figure",
    "scaling",
    "select",
    "solver_names",
    "summarize",
    "summary_text",
    "tighten",
    "write_problem_table",
    "write_results_csv",
]
