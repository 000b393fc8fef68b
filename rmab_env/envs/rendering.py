"""Text and pictures of an episode's beliefs, actions and signals."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_env.beliefs.bayes import noisy_arms
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import PASSIVE
from rmab_env.model.view import View
from rmab_env.simulation.batch import signal_laws_of
from rmab_env.support.arrays import Flags, Floats, Ints
from rmab_env.support.text import label

RENDER_MODES = ("ansi", "rgb_array")

_ARMS_SHOWN = 24
_SLOTS_SHOWN = 40
_PIXELS_PER_ARM = 40
_NAME_WIDTH = 12
_LETTERS_ACROSS = 80  # that fit side by side in a picture


class _Slot(NamedTuple):
    time: int
    beliefs: Floats
    seen: NDArray[np.int32]  # this slot's state or signal, or -1 if it showed neither
    actions: Ints
    absent: Flags


class Recorder:
    """The latest slots of the first arms of each episode, so that memory and frames keep a size."""

    def __init__(self, instance: Instance, *, names_actions: bool) -> None:
        self._instance, self._names_actions = instance, names_actions
        self._names = [label(name, 20) for name in instance.arm_names[:_ARMS_SHOWN]]
        self._action_names = [instance.action_names(n) for n in range(len(self._names))]
        self._signalling = noisy_arms(instance)[:_ARMS_SHOWN]  # their marks are not states
        self._first_signals = signal_laws_of(instance.kinds).firsts[instance.kind_of[:_ARMS_SHOWN]]
        self._slots: deque[_Slot] = deque(maxlen=_SLOTS_SHOWN)
        self._totals = np.zeros(0)

    def start(self, view: View, instances: list[Instance]) -> None:
        self._slots.clear()
        self._rules = [x.rules for x in instances if x.rules]
        self._totals = np.zeros(len(view))
        self._open_slot(view)

    def record(self, view: View, chosen: Ints, rewards: Floats) -> None:
        slot, actions = self._slots[-1], chosen[:, :_ARMS_SHOWN]
        slot.actions[:] = actions
        self._note_seen(view, age=1)
        firsts = self._first_signals[np.arange(len(self._names)), actions]
        slot.seen[:] -= firsts * (view.age[:, :_ARMS_SHOWN] == 1)
        self._totals += rewards
        self._open_slot(view)

    def _open_slot(self, view: View) -> None:
        unseen = np.full((len(view), len(self._names)), -1, dtype=np.int32)
        beliefs = view.beliefs[:, :_ARMS_SHOWN].copy()
        absent = np.zeros(unseen.shape, bool)
        for row, rules in zip(absent, self._rules, strict=False):
            row[:] = ~rules.present(min(view.time, self._instance.horizon - 1))[:_ARMS_SHOWN]
        self._slots.append(_Slot(view.time, beliefs, unseen, np.zeros_like(unseen), absent))
        self._note_seen(view, age=0)  # observed arms show their state before the decision

    def _note_seen(self, view: View, age: int) -> None:
        fresh = view.age[:, :_ARMS_SHOWN] == age
        self._slots[-1].seen[fresh] = view.last_state[:, :_ARMS_SHOWN][fresh]

    def _slots_of(self, episode: int) -> list[_Slot]:
        slots = [_Slot(slot.time, *(x[episode] for x in slot[1:])) for slot in self._slots]
        return [slot._replace(seen=np.where(slot.absent, -1, slot.seen)) for slot in slots]

    def _state_names(self, n: int) -> list[str]:
        arm = self._instance.arms[n]
        return [label(str(name), _NAME_WIDTH) for name in arm.state_labels or range(arm.states)]

    def _marks(self, n: int, slots: list[_Slot], states: list[str]) -> list[str]:
        """What arm `n` showed in each slot, or "" for nothing."""
        seen, noisy = (slot.seen[n] for slot in slots), self._signalling[n]
        return ["" if each < 0 else f"z{each}" if noisy else states[each] for each in seen]

    def _cell(self, n: int, slot: _Slot, mark: str) -> str:
        if slot.absent[n]:
            return " "
        if (action := int(slot.actions[n])) == PASSIVE:
            return f"({mark})" if mark else "."
        name = label(self._action_names[n][action], 20)
        return f"{name}:{mark}" if self._names_actions else mark

    def _title(self, episode: int) -> str:
        instance, total = self._instance, self._totals[episode]
        end = "" if instance.is_endless else f" of {instance.horizon}"
        title = f"slot {self._slots[-1].time}{end}, total reward {total:.4g}"
        if len(instance.arms) > _ARMS_SHOWN:
            title += f" (first {_ARMS_SHOWN} of {len(instance.arms)} arms)"
        return title

    def text(self, episode: int) -> str:
        """A line per arm: what it showed slot by slot, then its belief or its state."""
        *played, now = self._slots_of(episode)
        rows, ends = [], []
        for n, known in enumerate(now.seen >= 0):
            states = self._state_names(n)
            marks = zip(self._marks(n, played, states), played, strict=True)
            rows.append([self._cell(n, slot, mark) for mark, slot in marks])
            shares = [f"{p:.2f}" for p in now.beliefs[n, : len(states)]]
            if self._instance.arms[n].state_labels:
                shares = [f"{state}={p}" for state, p in zip(states, shares, strict=True)]
            end = f"state {states[now.seen[n]]}" if known else f"belief {' '.join(shares)}"
            ends.append("absent" if now.absent[n] else end)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines, width = [self._title(episode)], max(map(len, self._names))
        for name, row, end in zip(self._names, rows, ends, strict=True):
            lines.append(f"{name:<{width}} | {' '.join(map(str.center, row, widths))} | {end}")
        if (self._signalling | (now.seen >= 0)).any():
            signals = "; z: a signal" if self._signalling.any() else ""
            active = "named" if self._names_actions else "bare"
            lines.append(f"{active}: active; in brackets, or a dot: passive{signals}")
        return "\n".join(lines) + "\n"

    def _disc_colours(self, figure: Any) -> dict[str, Any]:
        """By name, the colour of each active action. They go in the figure's key."""
        from matplotlib import colormaps
        from matplotlib.lines import Line2D

        if not self._names_actions:
            return {}
        names = dict.fromkeys(name for each in self._action_names for name in each[1:])
        pale = colormaps["Set3"]((1, 3, 4, 7, 5, 6, 9, 2, 0, 11))  # the most distinct come first
        colours = dict(zip(names, map(tuple, pale), strict=False))
        key = list(colours.items()) + [("other", "white")] * (len(names) > len(colours))
        discs = [Line2D([], [], ls="", marker="o", ms=9, mfc=face, mec="black") for _, face in key]
        # The names are set afterwards, as Matplotlib drops a label that starts with an underscore.
        legend = figure.legend(discs, ["-"] * len(key), loc="outside lower center", ncols=4)
        for text, (name, _) in zip(legend.get_texts(), key, strict=True):
            text.set(text=label(name, 20), parse_math=False)
        return colours

    def picture(self, episode: int) -> NDArray[np.uint8]:
        """A stacked bar of the belief per arm and slot. A disc marks each active arm."""
        # Imported here, as most runs never draw and Matplotlib is slow to load.
        from matplotlib import colormaps
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        slots = self._slots_of(episode)
        arms, states = slots[0].beliefs.shape
        first, columns = slots[0].time, min(self._instance.horizon + 1, _SLOTS_SHOWN)
        heights = (np.arange(_PIXELS_PER_ARM)[::-1] + 0.5) / _PIXELS_PER_ARM
        bars = np.full((arms, _PIXELS_PER_ARM, columns), np.nan)
        for column, slot in enumerate(slots):
            below = slot.beliefs.cumsum(axis=1)[:, None] < heights[:, None]
            bars[..., column] = np.where(slot.absent[:, None], np.nan, below.sum(axis=2))

        height = 1.6 + 0.32 * arms + 0.5 * self._names_actions  # room for the actions' key
        figure = Figure(figsize=(8, height), dpi=100, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        ax = figure.subplots()
        colours = ScalarMappable(
            Normalize(-0.5, states - 0.5), colormaps["viridis"].resampled(states)
        )
        ax.imshow(
            colours.to_rgba(bars.reshape(-1, columns)),
            extent=(first - 0.5, first + columns - 0.5, arms - 0.5, -0.5),
            aspect="auto",
            interpolation="nearest",
        )
        ax.hlines(np.arange(1, arms) - 0.5, first - 0.5, first + columns - 0.5, color="white", lw=3)
        room = max(_LETTERS_ACROSS // columns, len(str(states - 1)))
        names = [self._state_names(n) for n in range(arms)]
        fit = all(len(name) <= room for each in names for name in each)
        numbers, discs = list(map(str, range(states))), self._disc_colours(figure)
        for n in range(arms):
            marks = self._marks(n, slots, names[n] if fit else numbers)
            for slot, mark in zip(slots, marks, strict=True):
                if action := int(slot.actions[n]):
                    shape = "circle" if len(mark) <= 2 else "round"
                    face = discs.get(self._action_names[n][action], "white")
                    box = {"boxstyle": f"{shape},pad=0.2", "facecolor": face}
                elif mark and self._signalling[n]:  # a known state has its colour
                    box = {"boxstyle": "square,pad=0.1", "facecolor": "0.75", "edgecolor": "none"}
                else:
                    continue
                ax.text(
                    slot.time, n, mark, ha="center", va="center", size=7, bbox=box, parse_math=False
                )
        ax.set_yticks(range(arms), self._names, parse_math=False)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        key = "disc: activated, with the state seen"
        if self._signalling.any():
            key = "disc: activated, with the state or signal z seen; grey: a passive signal"
        ax.set(xlabel=f"slot ({key})", title=self._title(episode))
        ticks = MaxNLocator(integer=True, min_n_ticks=1)
        bar = figure.colorbar(colours, ax=ax, label="belief, by state", ticks=ticks)
        if names[0] != numbers and all(each == names[0] for each in names):
            ticked = range(0, states, states // (2 * arms + 4) + 1)
            texts = [names[0][s] if fit else f"{s}: {names[0][s]}" for s in ticked]
            bar.set_ticks(ticked, labels=texts, parse_math=False)
        canvas.draw()  # type: ignore[no-untyped-call]
        return np.array(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]
