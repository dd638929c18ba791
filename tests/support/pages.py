"""Reading a report's page without a browser."""

import json
import re


def marks_of(page, title):
    return json.loads(re.search(rf"aria-label=\"{title}\" data-chart='(.*?)'", page)[1])["marks"]
