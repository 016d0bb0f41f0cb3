"""Pure functions on a study's results: profiles, summaries, trends and their figures."""

from pipeline.analysis.canvas import save_figure
from pipeline.analysis.convergence import histories, plot_convergence
from pipeline.analysis.costs import tighten
from pipeline.analysis.export import write_results_csv
from pipeline.analysis.labels import select, solver_names
from pipeline.analysis.plots import plot_grid, plot_nested, plot_profile, plot_scaling
from pipeline.analysis.profiles import budget_profile, nested_profiles, performance_profile
from pipeline.analysis.studies import ComparabilityWarning, combine
from pipeline.analysis.summary import Comparison, compare, headline_solvers, summarize
from pipeline.analysis.terminal import summary_text
from pipeline.analysis.trends import parameter_grid, scaling

__all__ = [
    "ComparabilityWarning",
    "Comparison",
    "budget_profile",
    "combine",
    "compare",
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
    "save_figure",
    "scaling",
    "select",
    "solver_names",
    "summarize",
    "summary_text",
    "tighten",
    "write_results_csv",
]
