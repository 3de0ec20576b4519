"""From a formula and the trial variables to the columns of a model."""

from mtssm.design.contrasts import ContrastMatrix, Names, Reference, Weights, cells
from mtssm.design.matrix import FEW_VALUES, Design, Setting, Settings, Term
