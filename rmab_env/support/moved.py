"""The names that modules had in earlier releases. Programs, pickles and specs still use them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# By package: the folder that modules were in, the one that they are in, and their names, with
# `old>new` for one that was renamed or merged.
_MOVES = {
    "rmab_env": (
        ("", "support", "arrays checks errors limits linear row_set text threads"),
        ("", "support.compiling", "compiled>decorators"),
        ("", "model", "arm instance packed>kinds view"),
        ("", "beliefs", "belief_graph>chains"),
        ("", "simulation", "branching dynamics dynamics_kernels selection"),
        ("", "suite", "catalog families generators"),
        ("suite", "suite", "general_families>families"),
        ("", "envs", "env episodes multi_agent rendering spaces vector"),
        ("support", "support.compiling", "compiled>decorators compile_progress>progress"),
        ("support", "support.compiling", "file_lock kernel_cache>cache pipeline"),
        ("simulation", "beliefs", "arm_graph belief_graph>chains filtering>bayes"),
        ("simulation", "beliefs", "instance_graph>graph locator mixtures successors"),
        ("estimation", "beliefs", "beliefs>from_log"),
        ("model", "model", "arm_stack>from_arrays packed>kinds signals>kinds stacking>from_arrays"),
        ("estimation", "model", "clock log times"),
        ("estimation", "files.logs", "labels layouts name_lists reading"),
        ("files", "files", "workbook>tables.workbook"),
        ("files", "files.arms", "array_format>arrays csv_header>header csv_names>names"),
        ("files", "files.arms", "matrix_format>matrix numpy_files table_layouts>layouts"),
    ),
    "rmab_policies": (
        ("", "indices", "batches indexability t_step>whittle whittle"),
        ("", "indices.hidden", "knots lookahead reduction waiting"),
        ("indices", "indices", "accuracy>whittle finite_horizon>whittle t_step>whittle"),
        ("indices", "indices.hidden", "banded knots lookahead reduction roots"),
        ("indices", "indices.hidden", "stacks>index two_state waiting"),
        ("indices", "indices.observed", "parametric precise>decimal_trace"),
        ("indices", "indices.noisy", "noisy_graph>graph noisy_polish>polish noisy_values>graph"),
    ),
    "rmab_baselines": (
        ("", "", "planning>bound"),
        ("", "bound", "relaxation"),
        ("", "optimum", "optimal optimal_kernels>dense_kernels optimal_size>dense"),
        ("", "rl", "agents sb3"),
        ("planning", "bound", "bound>lagrangian chain_kernels graph_kernels long_horizon losses"),
        ("planning", "bound", "lp_update prices relaxation"),
        ("planning", "optimum", "dense optimal optimal_kernels>dense_kernels optimal_size>dense"),
        ("planning", "optimum", "search search_kernels tensor"),
    ),
    "rmab_experiments": (
        ("", "", "harness>evaluate sweep>runs"),
        ("", "evaluate", "comparison estimates exact registry training"),
        ("", "runs", "processes"),
        ("", "reports", "compare_report index_plots index_report plots report terminal"),
        ("", "cli", "progress"),
        ("harness", "evaluate", "comparison estimates exact lineup registry regret"),
        ("harness", "evaluate", "learners>registry training"),
        ("harness", "deploy", "planning present"),
        ("harness", "runs", "processes"),
        ("sweep", "runs", "cells grid runners>cluster versions"),
        ("reproductions", "runs", "scoreboard"),
        ("reproductions.scoreboard", "runs.scoreboard", "figure scores tables tasks trials"),
        ("reproductions.scoreboard", "runs", "runs>runner"),
        ("reproductions", "reproductions", "unselected>shortfall"),
        ("reports", "reports", "index_rows>index_report"),
        ("reports", "reports", "learn_report>compare_report training_report>compare_report"),
        ("cli", "cli", "compile_ahead>progress learn>commands"),
    ),
}
_NEW_NAMES = {
    ".".join(filter(None, (package, before, name.partition(">")[0]))): ".".join(
        filter(None, (package, now, name.rpartition(">")[2]))
    )
    for package, moves in _MOVES.items()
    for before, now, names in moves
    for name in names.split()
}
_OLD_FOLDERS = {name.rpartition(".")[0] for name in _NEW_NAMES} & _NEW_NAMES.keys()


class MovedModules:
    """A finder and loader that makes an old name a second name of the same module."""

    @classmethod
    def find_spec(cls, name: str, *_: object) -> ModuleSpec | None:
        if name not in _NEW_NAMES:
            return None
        return ModuleSpec(name, cls, is_package=name in _OLD_FOLDERS)  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        name = module.__name__
        if name in _OLD_FOLDERS:  # it stays empty, so that its modules are found here too
            vars(module)["__getattr__"] = lambda member: moved_module(name, member)
        else:
            sys.modules[name] = importlib.import_module(_NEW_NAMES[name])


def moved_module(package: str, name: str) -> ModuleType:
    """A package's `__getattr__`, for programs that reach a module without importing it."""
    if f"{package}.{name}" not in _NEW_NAMES:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")
