"""The papers whose tables can be rerun."""

from swcore.published.papers import basten, ouyang, thompson, wang

PAPERS = {paper.key: paper for paper in (ouyang.PAPER, basten.PAPER, wang.PAPER, thompson.PAPER)}
