"""The paper's mathematics: regimes, objective, optimal set, certificate and ν-property. Private."""
