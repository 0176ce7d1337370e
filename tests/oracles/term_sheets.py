"""What a note pays, as its term sheet has it, on given paths."""

import numpy as np


def note_pays(note, times, levels, discount, never_touched=1.0):
    """Each path's discounted payments. `levels` has the axes (path, time).

    For a continuous knock-in, `never_touched` is each path's chance of no touch.
    """

    def on(dates):
        return levels[:, abs(np.subtract.outer(dates, times)).argmin(1)]

    triggers = note.trigger - np.arange(len(note.dates)) * (note.step_down or 0.0)
    barrier = np.inf if note.coupon_barrier is None else note.coupon_barrier
    alive, owed, total = 1.0, note.unpaid or 0.0, 0.0
    for time, trigger, level in zip(note.dates, triggers, on(note.dates).T, strict=True):
        called = level >= trigger
        earns = called | (level >= barrier)
        total += alive * (called + earns * (1 + owed) * note.coupon) * discount(time)
        owed = (1 + owed) * ~earns * (note.memory or note.coupon_barrier is None)
        alive *= ~called
    share = level / (note.strike or np.min(note.trigger))
    if note.knock_in is None:
        return total + alive * np.where(level < note.protection, share, 1.0) * discount(time)
    if not isinstance(note.knock_in, str):
        never_touched = on(note.knock_in).min(1) >= note.protection
    is_safe = never_touched * (not note.touched)
    return total + alive * (is_safe + (1 - is_safe) * np.minimum(share, 1)) * discount(time)
