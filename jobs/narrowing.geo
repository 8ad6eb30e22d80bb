// Half of a channel, in metres, that narrows smoothly to half its width.
// gmsh -2 narrowing.geo  writes narrowing.msh.
h = 0.003;      // from the axis to the wall
near = h / 9;   // the size of cells at the throat
far = h / 4;    // and at both ends

Point(1) = {-3 * h, 0, 0, far};
Point(2) = {0, 0, 0, near};
Point(3) = {9 * h, 0, 0, far};
Point(4) = {9 * h, h, 0, far};
For k In {0:16}
  Point(5 + k) = {(1 - k / 8) * 1.5 * h, h * (1 - Sin(Pi * k / 16)^2 / 2), 0, near};
EndFor
Point(22) = {-3 * h, h, 0, far};
For k In {1:4}
  Line(k) = {k, k + 1};
EndFor
Spline(5) = {5:21};
Line(6) = {21, 22};
Line(7) = {22, 1};

Curve Loop(1) = {1:7};
Plane Surface(1) = {1};

Physical Surface("fluid") = {1};
Physical Curve("axis") = {1, 2};
Physical Curve("outlet") = {3};
Physical Curve("plaque") = {5};
Physical Curve("inlet") = {7};
