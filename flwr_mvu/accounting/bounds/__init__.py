"""The mathematics: upper bounds on what one report can reveal.

Each module names the section of docs/proofs.md that it rests on, and its docstrings give the
symbols that the proof uses. An `order` is the alpha of Renyi DP. Every bound is rounded up.
"""
