"""Small valid files."""

CLEAN = 'id,name,w,n\n007,Zoë,1.5,1\n010,"a, b",2.25,\n120,,1000.125,3\n'

CODEBOOK = """<codeBook xmlns="ddi:codebook:2_5"><fileDscr><fileTxt><fileName>x.dat</fileName>
<fileStrc type="hierarchical"><recGrp recidvar="K" rectype="P"/><recGrp recidvar="K" rectype="H"/>
</fileStrc></fileTxt></fileDscr><dataDscr>
<var name="K" rectype="H P"><location StartPos="1" EndPos="1"/><varFormat type="character"/></var>
<var name="STATE" rectype="H"><location StartPos="2" EndPos="3"/>
<catgry><catValu>06</catValu><labl>West</labl></catgry>
<catgry><catValu>36</catValu><labl>East</labl></catgry>
<catgry missing="Y"><catValu>99</catValu></catgry></var>
<var name="W" dcml="2" rectype="P"><location StartPos="2" EndPos="6"/></var>
</dataDscr></codeBook>"""

JOB = """
format = 1
title = "Health <2020>"
seed = 7
filter = "older"

[input]
path = "sample.csv"

[design]
weights = "w"
strata = "stratum"
psu = "psu"

[columns]
older = "z > 30"

[[analysis]]
name = "means"
type = "mean"
y = "y"
by = "label"

[[analysis]]
type = "glm"
formula = "sick ~ x + I(2 * x)"
family = "binomial"
filter = "sex = 'f'"

[[analysis]]
type = "smooth"
formula = "y ~ x"
at = [0, 1]
band = "simultaneous"
"""


def saved(tmp_path, content, name="data.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name
