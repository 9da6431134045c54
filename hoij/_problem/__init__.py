"""What is estimated: a problem's constructors, the tracing of its functions, and the structures that evaluate it.

Read `problem.py` for how a problem is stated, `recipe.py` for what it holds, and `structure.py` for what it answers.

    stating one          problem, recipe, tracing, given, bounds, prediction
    smooth structures    structure, index, indexed, patterns/ (of the Hessian), stacked (several fits)
    absorbed effects     absorbed, effects, new_effects
    local parameters     local, inner
    L1, sparse or wide   active_sets, sparse, strengths, padded, span
    evaluating one       runner, sparse_runner
"""
