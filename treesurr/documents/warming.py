"""Getting ready to write documents, while the results for them are still being computed."""

from importlib import import_module


def warm_up() -> None:
    """Load the libraries, Graphviz and the fonts. It needs no data, and changes no document.

    Typst and Wasmtime start threads, so a process forked after this must write no document.
    Importing this module loads nothing, so that a process may leave the work to another.
    """
    from treesurr.documents import layout, typeset
    from treesurr.documents.plots.style import specimen

    import_module("treesurr.documents.dossier.build")
    import_module("treesurr.documents.exports.page")
    layout.lay_out("digraph { a -> b }")
    typeset.svg_to_png(specimen().svg, title="Specimen")
