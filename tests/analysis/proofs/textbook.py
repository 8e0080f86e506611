"""Models from textbooks, for the tests of `theory`. Every name that is not a variable is a parameter."""

import re

import popmodels as pm
from popmodels.model.functions import FUNCTIONS

EQUATIONS = {
    "seir": "S: L - beta*S*I - mu*S; E: beta*S*I - (sigma + mu)*E; I: sigma*E - (gamma + mu)*I; R: gamma*I - mu*R",
    "seirs": "S: L - b*S*I - mu*S + w*R; E: b*S*I - (s + mu)*E; I: s*E - (g + mu)*I; R: g*I - (mu + w)*R",
    "standard": "S: L - b*S*I/(S + I + R) - mu*S; I: b*S*I/(S + I + R) - (g + mu + d)*I; R: g*I - mu*R",
    "closed-sir": "S: -beta*S*I; I: beta*S*I - gamma*I; R: gamma*I",
    "closed-sirs": "S: -beta*S*I + w*R; I: beta*S*I - gamma*I; R: gamma*I - w*R",
    "treatment": "S: L - b*S*I - mu*S; I: b*S*I - (mu + g)*I - c*I/(1 + k*I)",
    "ross": "x: a*b*m*y*(1 - x) - r*x; y: a*c*x*(1 - y) - mu*y",
    "vector": "S: L - b*S*V - mu*S; I: b*S*V - (g + mu)*I; R: g*I - mu*R; U: A - c*U*I - d*U; V: c*U*I - d*V",
    "strains": "S: L - b1*S*I1 - b2*S*I2 - mu*S; I1: b1*S*I1 - g1*I1; I2: b2*S*I2 - g2*I2",
    "virus": "T: lambda - d*T - beta*T*V; I: beta*T*V - a*I; V: k*I - u*V",
    "immune": "T: s - d*T - beta*T*V; I: beta*T*V - a*I - p*I*Z; V: k*I - u*V; Z: c*I*Z - b*Z",
    "tumour": "E: s + p*E*T/(g + T) - m*E*T - d*E; T: a*T*(1 - b*T) - n*E*T",
    "allee": "x: r*x*(x/A - 1)*(1 - x/K) - a*x*y; y: y*(b*x - m)",
    "harvest": "x: r*x*(1 - x/K) - H",
    "holling3": "x: r*x*(1 - x/K) - a*x^2*y/(h^2 + x^2); y: y*(b*x^2/(h^2 + x^2) - m)",
    "haldane": "S: D*(S0 - S) - m*S*x/(a + S + S^2/k); x: x*(m*S/(a + S + S^2/k) - D)",
    "tanner": "x: r*x*(1 - x/K) - a*x*y/(h + x); y: s*y*(1 - y/(c*x))",
    "ratio": "x: x*(1 - x) - a*x*y/(x + y); y: y*(b*x/(x + y) - m)",
    "beddington": "x: r*x*(1 - x/K) - a*x*y/(1 + h*x + c*y); y: y*(b*x/(1 + h*x + c*y) - m)",
    "bazykin": "x: x*(1 - x/K) - x*y/(1 + a*x); y: y*(x/(1 + a*x) - m - d*y)",
    "volterra": "x: x*(a - b*y); y: y*(c*x - d)",
    "chain": "x: x*(r - c*x - a*y); y: y*(b*x - d - e*z); z: z*(f*y - g - h*w); w: w*(k*z - m)",
    "guild": "R: R*(r*(1 - R/K) - a*N - b*P); N: N*(e*a*R - m - c*P); P: P*(f*b*R + g*c*N - n)",
    "three": "x: x*(r1 - x - a*y - b*z); y: y*(r2 - c*x - y - d*z); z: z*(r3 - e*x - f*y - z)",
    "stages": "J: b*A - (g + m)*J; A: g*J - d*A - c*A^2",
    "brusselator": "x: a - (b + 1)*x + x^2*y; y: b*x - x^2*y",
    "goodwin": "x: a/(1 + z^9) - b*x; y: x - b*y; z: y - b*z",
    "enzyme": "S: -a*S*E + b*C; E: -a*S*E + (b + c)*C; C: a*S*E - (b + c)*C; P: c*C",
    "replicator": "x: x*(a*y - (a + b)*x*y); y: y*(b*x - (a + b)*x*y)",
    "lorenz": "±x: sigma*(y - x); ±y: x*(rho - z) - y; ±z: x*y - beta*z",
    "fitzhugh": "±v: v - v^3/3 - w + I; ±w: e*(v + a - b*w)",
    "theta": "x: r*x*(1 - (x/K)^theta) - a*x*y; y: y*(b*x - m)",
    "ivlev": "x: r*x*(1 - x/K) - a*y*(1 - exp(-c*x)); y: y*(b*(1 - exp(-c*x)) - m)",
    "gompertz": "x: r*x*log(K/x) - h*x",
    "blowflies": "N: p*N*exp(-N/a) - d*N",
    "hill": "x: b*x/(1 + x^n) - g*x",
    "herd": "x: x*(1 - x) - sqrt(x)*y; y: y*(c*sqrt(x) - s)",
    "capped": "x: r*x*(1 - x/K) - y*min(a*x, c); y: y*(e*min(a*x, c) - m)",
    "liebig": "R: D*(A - R) - p*N*min(a*R, b*S); S: D*(B - S) - q*N*min(a*R, b*S); N: N*(min(a*R, b*S) - D)",
    "threshold": "x: r*x*(1 - x/K) - where(x > T, h*x, 0)",
}


def model(name):
    pairs = [line.split(": ") for line in EQUATIONS[name].split("; ")]
    equations = {variable.lstrip("±"): rate for variable, rate in pairs}
    names = set(re.findall(r"[A-Za-z]\w*", " ".join(equations.values()))) - set(equations) - set(FUNCTIONS)
    signed = [variable[1:] for variable, _ in pairs if variable.startswith("±")]
    return pm.Model(equations, dict.fromkeys(sorted(names), 1), signed=signed)
