"""The manual as a site: sphinx-build -W docs site"""

project = "allopp-ppl"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"  # the docstrings mark code as Markdown does
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
html_show_copyright = False
html_theme_options = {"page_width": "1200px"}  # for the tables
