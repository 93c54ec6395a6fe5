//! Codes and repair that aim for `loss.target`, and the odds that the node states.
