// Schäfer and Turek's channel, with a cylinder a little below its axis.
// gmsh -2 cylinder.geo  writes cylinder.msh.
near = 0.005;  // the size of cells at the cylinder
wake = 0.04;   // at the walls beside it
far = 0.08;    // and at the outlet

Point(1) = {0, 0, 0, 1.5 * wake};
Point(2) = {0.4, 0, 0, wake};
Point(3) = {2.2, 0, 0, far};
Point(4) = {2.2, 0.41, 0, far};
Point(5) = {0.4, 0.41, 0, wake};
Point(6) = {0, 0.41, 0, 1.5 * wake};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor

Point(7) = {0.2, 0.2, 0, near};
Point(8) = {0.25, 0.2, 0, near};
Point(9) = {0.15, 0.2, 0, near};
Circle(7) = {8, 7, 9};
Circle(8) = {9, 7, 8};

Curve Loop(1) = {1:6};
Curve Loop(2) = {7, 8};
Plane Surface(1) = {1, 2};

Physical Surface("fluid") = {1};
Physical Curve("inlet") = {6};
Physical Curve("outlet") = {3};
Physical Curve("cylinder") = {7, 8};
