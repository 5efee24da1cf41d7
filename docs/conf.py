import inspect
import logging
import sys
from pathlib import Path

import opsolve

sys.path.insert(0, str(Path(__file__).parent))
import thumbnails

project = "opsolve"
copyright = "2026, the opsolve developers"
release = opsolve.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "sphinx.ext.mathjax",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.bibtex",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates", "generated/uses"]
default_role = "py:obj"

autodoc_typehints = "none"
autodoc_mock_imports = ["mpi4py", "pylops_mpi"]
numpydoc_show_class_members = False
bibtex_bibfiles = ["references.bib"]
bibtex_reference_style = "author_year"
bibtex_default_style = "plain"
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": ("thumbnails.scraper",),
    "run_stale_examples": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "copyfile_regex": r".*\.rst",
    "backreferences_dir": "generated/uses",
    "doc_module": ("opsolve",),
    "reference_url": {"opsolve": None},
}
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
plot_formats = [("png", 90)]
plot_html_show_formats = plot_html_show_source_link = False

intersphinx_mapping = {
    "python": ("https://docs.python.org/3", None),
    "numpy": ("https://numpy.org/doc/stable", None),
    "scipy": ("https://docs.scipy.org/doc/scipy", None),
    "pylops": ("https://pylops.readthedocs.io/en/stable", None),
}
intersphinx_timeout = 5
# With no network the links to other manuals stay plain text. That is no fault in these pages.
logging.getLogger("sphinx.sphinx.ext.intersphinx").addFilter(
    lambda record: "failed to reach any of the inventories" not in str(record.msg)
)

html_theme = "pydata_sphinx_theme"
html_static_path = ["_static"]
html_css_files = ["opsolve.css"]
html_title = "opsolve"
html_show_sourcelink = False
html_theme_options = {"secondary_sidebar_items": [], "navbar_align": "left"}
html_sidebars = {"index": [], "benchmarks": [], "changes": []}


def signature(app, what, name, obj, options, text, returns):
    """Show an operator's ``__init__``, not SciPy's ``__new__``, and no private constructor."""
    if obj in (opsolve.Expression, opsolve.Result, opsolve.Status, opsolve.Structure):
        return "", None
    if what == "class" and issubclass(obj, opsolve.Operator | opsolve.Unknown):
        _, *parameters = inspect.signature(obj.__init__).parameters.values()
        plain = [p.replace(annotation=p.empty) for p in parameters]
        return str(inspect.Signature(plain)).replace("<class 'float'>", "float"), None
    return None


def setup(app):
    app.connect("autodoc-process-signature", signature, priority=400)
    app.connect("env-before-read-docs", thumbnails.install)
