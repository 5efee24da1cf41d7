"""The one sweep: random problems that cross every feature, solved by every method.

``cases`` draws a problem, from ``families`` and ``constraints`` or from ``plants``. ``reference``
solves it with none of the package's code. ``routes`` forces each method on it, and ``checks``
judges each answer. ``schedule`` lists the further problems of a seed: ``manufactured`` plants an
answer in one of the large ``maps`` or the ``degenerate`` ones, and ``fitting``, ``gramians``,
``conflicts`` and ``bounded_fits`` each draw a kind of their own.

Run ``PYTHONPATH=tests python -m sweep COUNT [FIRST_SEED]``.
"""
