// A channel with a round obstacle.  gmsh -2 obstacle.geo  writes obstacle.msh.
far = 0.11;   // the size of cells at the channel's corners
near = 0.04;  // and at the obstacle

Point(1) = {0, 0, 0, far};
Point(2) = {3, 0, 0, far};
Point(3) = {3, 1, 0, far};
Point(4) = {0, 1, 0, far};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};

Point(5) = {1.0, 0.5, 0, near};
Point(6) = {1.2, 0.5, 0, near};
Point(7) = {0.8, 0.5, 0, near};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 6};

Curve Loop(1) = {1:4};
Curve Loop(2) = {5, 6};
Plane Surface(1) = {1, 2};

// Gmsh saves physical groups only, so the fluid needs one. Walls need none.
Physical Surface("fluid") = {1};
Physical Curve("inlet") = {4};
Physical Curve("outlet") = {2};
Physical Curve("obstacle") = {5, 6};
