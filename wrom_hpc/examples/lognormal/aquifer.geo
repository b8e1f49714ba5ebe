// A unit square of ground.
//
//   gmsh -2 aquifer.geo                   writes aquifer.msh
//   gmsh -2 -clscale 0.25 aquifer.geo     a finer mesh
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};

Physical Surface("ground", 1) = {1};
Physical Curve("river", 2) = {4};
Physical Curve("hill", 3) = {2};

Mesh.MeshSizeMax = 0.035;
