/* S(A) = μ A with μ = ν s^((p−2)/2) and s = κ + |A|², as in rheology.py. */

INLINE doubles viscosity(const Rules *R, doubles s)
{
    if (R->p == 2) return splat(R->viscosity);
    s = larger(s, splat(1e-280));
    if (R->p == 3) return R->viscosity * root(s);
    if (R->p == 1.5) return R->viscosity / root(root(s));
    return R->viscosity * power(s, (R->p - 2) / 2);
}

/* d log μ / d log s */
INLINE double thickening(const Rules *R) { return (R->p - 2) / 2; }
