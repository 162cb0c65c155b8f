"""The study: analyses of tables that sites keep to themselves. It is one app on the plugin.

A study has no code of its user's. Its run config declares columns and analyses, and every figure
comes from sums over persons, which the plugin bounds, hides in noise and pays for.

Both sides share these parts, each of which uses only those above it:

    reader/            turns a site's file into persons and values
    queries/           what a person adds to each kind of sum, and the bound on that
    settings/          the declared columns, analyses and formulas, and the plan of the budget
    additive_model.py  a prediction's model
    questions.py       builds every question from the settings, and some numbers of the server's

A site's side, which imports nothing of the server's:

    site/              the site's table, and the rule that admits a question
    client_app.py      the ClientApp

The server's side, which sees no row:

    analyses/          asks the questions, and computes tables, curves, regressions and a prediction
    report/            writes the results
    server_app.py      the ServerApp

To follow one sum, start at `analyses.curves`. It chooses some times, and `questions.curves_query`
makes a `queries.curves.Curves` of them. At a site, `site.admission` builds that query again from
its own settings, and refuses if the two differ. Otherwise the query adds up the persons of the
`site.table`, and the plugin adds the noise. Back on the server, the query turns the total into
each group's life table, and `analyses.survival` makes a curve of that.
"""
