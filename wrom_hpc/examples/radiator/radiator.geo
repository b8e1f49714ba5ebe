// A section through a spacecraft's radiator: a base plate with one tapered fin, in metres.
//
//   gmsh -2 radiator.geo                   writes radiator.msh
Point(1) = {0, 0, 0};         Point(2) = {0.01, 0, 0};     Point(3) = {0.01, 0.024, 0};
Point(4) = {0.16, 0.028, 0};  Point(5) = {0.16, 0.032, 0}; Point(6) = {0.01, 0.036, 0};
Point(7) = {0.01, 0.06, 0};   Point(8) = {0, 0.06, 0};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};

Physical Surface("steel", 1) = {1};
Physical Curve("wall", 2) = {8};
Physical Curve("space", 3) = {2:6};

Mesh.MeshSizeMax = 0.002;
